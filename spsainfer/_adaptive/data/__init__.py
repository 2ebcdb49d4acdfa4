"""The sufficient statistics that a search keeps of its observations, in bounded memory."""

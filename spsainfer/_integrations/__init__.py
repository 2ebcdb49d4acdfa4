"""The optimizer behind other libraries' interfaces."""

"""The polynomial response surface, which is fitted anew to the whole window at each iteration."""

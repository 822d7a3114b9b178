"""The readers of users' files. `data.FORMATS` chooses among them."""

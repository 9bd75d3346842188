"""The algorithms of Keir (2008), as he gave them."""

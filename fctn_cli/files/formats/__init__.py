"""One module or package for each file format. `table.py` lists them."""

"""One module or package for each file format. `fctn_cli.files.registry` lists them."""

"""python -m fctn_cli"""

from fctn_cli.cli import main

main()

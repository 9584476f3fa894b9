"""python -m sdmd_cli"""

from sdmd_cli.commands import main

main()

from qkdfusion.cli.main import main

main()

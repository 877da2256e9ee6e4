from rtproc.cli.main import main

main()

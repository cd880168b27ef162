from subgridbench.cli.main import main

main()

from cobeam_cli import main

main()

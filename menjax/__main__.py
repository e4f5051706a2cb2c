from menjax.cli import main

main()

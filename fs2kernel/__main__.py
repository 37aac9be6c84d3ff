from fs2kernel.cli import main

main()

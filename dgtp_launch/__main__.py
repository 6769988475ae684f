from dgtp_launch.cli.main import main

main()

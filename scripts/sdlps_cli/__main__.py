"""``python -m sdlps_cli`` is the ``sdlps`` command."""

from sdlps_cli.main import main

if __name__ == "__main__":
    main()

"""Run the command as python -m xr_wenkf."""

from xr_wenkf.cli.main import run

if __name__ == "__main__":
    run()

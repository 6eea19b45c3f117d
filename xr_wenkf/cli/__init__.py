"""The command xr-wenkf."""

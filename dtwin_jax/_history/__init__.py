"""The public face of service life: `track`, its `History`, `fleet` and `remaining_life`."""

"""`estimation calibrate`, its reports, and the `--calibration` option of other commands."""

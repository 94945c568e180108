"""Many fits as independent jobs: places, models, backtests and calibration."""

"""Run many fits as independent jobs: over places or models, for a backtest, or for calibration."""

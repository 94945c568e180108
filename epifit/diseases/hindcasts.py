"""How the built-in presets fared on real outbreaks, in the words that a report gives."""

# The manual's page on validation has the method behind each figure.
RECORDS = {
    "cholera": (
        "In 80 hindcasts in eight African countries, its forecasts had 0.84 of the error of repeating the "
        "last count over weeks 1-4, and 0.72 over weeks 5-26. Its 90% intervals contained 92% and 88% of the "
        "reports. It did not foresee the size of South Sudan's epidemic, and in Haiti it was no better than "
        "the last count beyond a month."
    ),
    "influenza": (
        "In ten US states in 2023-24, its forecasts had 0.78 of the error of FluSight's baseline, and its "
        "90% intervals contained 91% of the reports. Around the peak it was worse than repeating the last "
        "count."
    ),
    "measles": (
        "Fitted to England and Wales before vaccination, it predicted 34% too many cases for 1971-79, and "
        "40% too many for 1980-88."
    ),
}

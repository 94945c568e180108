"""The sections of the HTML report, one module for each. `epifit.report.page.SECTIONS` gives their order."""

"""The case studies, one notebook each. `python -m case_studies` runs them."""

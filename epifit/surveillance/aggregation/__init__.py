"""Add up places and age groups without counting any case twice."""

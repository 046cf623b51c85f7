"""An experiment in the user's own terms: named factors, their levels and a target."""

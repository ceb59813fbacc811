"""What can be learnt from received samples: estimators, and the bench procedures."""

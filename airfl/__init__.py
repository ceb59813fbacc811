"""A GNU Radio and SDR testbed for over-the-air federated learning."""

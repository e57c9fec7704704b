"""What is known of each volume: the table, its shells, b0s and frames; to and from dipy."""

"""What a policy is, how a user's own is made into one, and the files of tables."""

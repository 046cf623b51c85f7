"""What `torchband next` advises, by a study or by a rule on vectors."""

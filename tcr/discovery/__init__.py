"""Where the model disagrees with the meters."""

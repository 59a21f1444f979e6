"""What the domains share. Nothing here is public, except as `surveymiss` exports it."""

"""The one reader of users' catch, survey and price tables."""

"""The leaderboard: entries, their checks and statuses, the standings and the site."""

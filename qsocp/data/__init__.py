"""The one door for data: whatever a user brings is read, matched by name and checked here."""

"""The dock's widgets. They show the controller's state, and pass the user's actions to it."""

"""Tables, times and inputs on their way in."""

"""The built-in controller, its tuner loop, and the interlocks."""

"""When samples are taken, and how the held value z is made from them."""

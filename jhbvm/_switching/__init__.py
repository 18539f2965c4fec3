"""Within a step: where a switch of f or the condition of an event is crossed, and what follows."""

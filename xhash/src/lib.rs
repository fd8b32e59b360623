//! A fixed-capacity hash table in the style of Python's dict.

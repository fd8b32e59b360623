//! Thin volumes cut into objects.

//! The tests that every blocker must pass.

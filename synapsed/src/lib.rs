//! Bridges xseg peers between hosts over TCP.

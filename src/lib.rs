//! Rack-aware erasure codes, and a filesystem built on them.

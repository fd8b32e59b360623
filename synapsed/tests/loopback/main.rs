//! The `synapsed` program, in front of filed, over TCP on loopback.

mod command_line;
mod faults;
mod keys;
mod proxy;
mod rig;

mod plain {
    conformance::suite!(|run_dir: &std::path::Path| crate::rig::Bridge::start(run_dir, false));
}

mod encrypted {
    conformance::suite!(|run_dir: &std::path::Path| crate::rig::Bridge::start(run_dir, true));
}

//! One QEMU process, driven over QMP.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::support::{DEADLINE, Host, Process, wait_for, wait_until};

pub(crate) struct Qemu {
    pub(crate) process: Process,
    monitor: BufReader<UnixStream>,
}

impl Qemu {
    /// Starts one with `options`, which are split at spaces, and the arguments in `more`.
    pub(crate) fn start(host: &Host, options: &str, more: &[&str]) -> Self {
        let socket = host.path(&format!("qmp-{:x}", fastrand::u32(..)));
        let options = format!(
            "-accel tcg -nic none -no-reboot -display none -qmp unix:{socket},server=on,wait=off {options}"
        );
        let args = Vec::from_iter(options.split_whitespace().chain(more.iter().copied()));
        let mut process = Process::spawn(host.command("qemu-system-x86_64", &args));
        let stream = wait_for("QEMU's monitor", || {
            assert!(process.is_running(), "{:#?}", process.wait());
            UnixStream::connect(&socket).ok()
        });
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        let mut qemu = Self { process, monitor: BufReader::new(stream) };
        qemu.ask("qmp_capabilities", json!({}));
        qemu
    }

    #[track_caller]
    pub(crate) fn ask(&mut self, command: &str, arguments: Value) -> Value {
        let request = json!({ "execute": command, "arguments": arguments });
        self.monitor.get_mut().write_all(request.to_string().as_bytes()).unwrap();
        for line in (&mut self.monitor).lines() {
            let mut answer: Value = serde_json::from_str(&line.unwrap()).unwrap();
            assert!(answer.get("error").is_none(), "{request}: {answer}");
            if let Some(result) = answer.get_mut("return") {
                return result.take();
            }
        }
        panic!("QEMU has ended: {:#?}", self.process.wait())
    }

    #[track_caller]
    pub(crate) fn wait_for_migration(&mut self, status: &str) {
        wait_until(&format!("the migration to be {status}"), || {
            let info = self.ask("query-migrate", json!({}));
            assert!(info["status"] != "failed" || status == "failed", "{info}");
            info["status"] == status
        });
    }

    /// Waits until the guest has begun `count` more rounds of writing and verifying.
    #[track_caller]
    pub(crate) fn wait_for_rounds(&mut self, count: usize) {
        let rounds = |process: &Process| process.stdout().matches("round ").count();
        let goal = rounds(&self.process) + count;
        wait_until("the guest's next round", || {
            assert!(self.process.is_running(), "the guest has stopped: {:#?}", self.process.wait());
            rounds(&self.process) >= goal
        });
    }
}

#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod address;
mod buffer;
mod client;
mod delay;
mod descriptors;
mod flags;
mod listen;
mod notify;
mod policy;
mod ports;
mod program;
mod shutdown;
mod tally;
mod thread;
mod throttle;
mod units;

pub use address::HostPort;
pub use buffer::Buffer;
pub use client::{Answer, CallError, Client};
pub use delay::Delay;
pub use descriptors::{ClientDescriptors, DescriptorUse};
pub use flags::{Common, default_run_dir, default_store_dir, with_variables};
pub use lease::{LeaseRecord, Notice, holder_name, instance_name};
pub use listen::{ListenError, SocketAccess, UnixSocket, listen_tcp};
pub use notify::{notify_ready, notify_stopping};
pub use policy::WritePolicy;
pub use ports::{bind, wait_for_port};
pub use program::{main, print_line, usage};
pub use shutdown::Shutdown;
pub use tally::Tally;
pub use thread::{spawn, warm_up};
pub use throttle::Throttle;
pub use units::{ParseError, format_size, parse_duration, parse_size};

//! A Linux guest's workload, and the file system that it works on.

use std::fs;

use super::{Host, Process};

pub(crate) const TINY_GUEST: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/tiny-guest");

/// Writes and verifies files until the host leaves a sign past the end of the file system. The
/// sums stay in the guest's memory, and are taken from the data before it reaches the disk.
pub(crate) const WORKLOAD: &str = r#"
mount -t ext4 -o errors=panic /dev/vda /mnt
md5sum -c /mnt/inherited.md5
head -c 1500000 /dev/urandom >/tmp/noise
write() {
  { echo "$1 $round"; cat /tmp/noise; } >/tmp/$1
  md5sum </tmp/$1 | sed "s|-|/mnt/$1|" >/tmp/$1.md5
  dd if=/tmp/$1 of=/mnt/$1 bs=256k conv=fsync status=none
  rm /tmp/$1
}
round=0
until dd if=/dev/vda bs=1M skip=120 count=1 iflag=direct status=none | head -c 4 | grep -q ZZZZ; do
  round=$((round + 1))
  writers=
  for name in a b c; do write $name$((round % 6)) & writers="$writers $!"; done
  echo "round $round"
  for writer in $writers; do wait $writer; done
  echo 3 >/proc/sys/vm/drop_caches
  cat /tmp/?$((round % 6)).md5 | md5sum -c -s
done
rm /mnt/doomed
sync
fstrim /mnt
umount /mnt
mount -t ext4 -o ro /dev/vda /mnt
cat /mnt/inherited.md5 /tmp/*.md5 | md5sum -c
umount /mnt
if dmesg | grep -iE 'I/O error|EXT4-fs (error|warning)|is not a head'; then exit 1; fi
"#;

#[track_caller]
pub(crate) fn tool(host: &Host, program: &str, args: &[&str]) -> String {
    Process::spawn(host.command(program, args)).wait().success()
}

/// Makes `base.img`, a file system of 120 MiB with the files that [`WORKLOAD`] expects.
pub(crate) fn make_image(host: &Host) {
    fs::create_dir(host.path("files")).unwrap();
    for (seed, name) in [(1, "files/inherited"), (2, "files/doomed")] {
        let mut bytes = vec![0; 6 << 20];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        fs::write(host.path(name), bytes).unwrap();
    }
    let sum = tool(host, "md5sum", &["files/inherited"]).replace("files/", "/mnt/");
    fs::write(host.path("files/inherited.md5"), sum).unwrap();
    tool(host, "mke2fs", &["-q", "-t", "ext4", "-b", "4096", "-d", "files", "base.img", "120M"]);
}

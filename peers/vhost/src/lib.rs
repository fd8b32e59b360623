//! Serves volumes to guests as vhost-user-blk devices.

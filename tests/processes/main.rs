//! Real servers on real disks, under faults.

mod lifecycle;

#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod call;
#[doc(hidden)]
pub mod cases;
mod client;
mod fixture;
mod process;

pub use call::{Call, Grant, name, noise};
pub use client::{Answer, Client, PATIENCE, wait_until};
pub use fixture::{Fixture, Kind, disk_usage};
pub use process::{Process, assert_refused};

/// Makes one `#[test]` for each case. `$start` takes a run directory and returns a [`Fixture`].
#[macro_export]
macro_rules! suite {
    ($start:expr) => {
        $crate::suite! { @each $start;
            reads: missing_object_reads_as_zeros short_object_reads_as_zeros_past_its_end
                frozen_read_needs_the_object stored_read_needs_no_lease
                prefetch_and_configure_change_nothing;
            writes: write_changes_only_its_range empty_write_creates_the_object
                largest_write_reads_back extents_change_only_their_ranges most_extents_read_back
                malformed_extents_are_refused zero_changes_only_its_range zero_creates_no_object
                zero_and_delete_give_space_back flushed_and_fua_writes_are_in_the_store;
            objects: info_gives_the_size delete_leaves_nothing copy_replaces_the_whole_object
                copy_of_nothing_is_empty copy_onto_itself_changes_nothing
                frozen_copy_is_independent frozen_copy_of_nothing_changes_nothing
                masked_copy_zeroes_the_marked_sectors
                swap_needs_the_token swap_can_be_repeated;
            scans: scan_reports_its_range scan_reaches_the_last_number scan_adds_to_the_census
                deletes_that_end_a_series_leave_the_others;
            leases: lease_has_one_holder release_needs_the_holder force_takes_the_lease
                changes_need_a_held_lease force_fences_the_old_holder
                next_holder_sees_everything;
            limits: ping_and_status_answer odd_names_are_distinct_objects
                namespaces_are_distinct last_byte_can_be_used out_of_range_is_refused;
            load: many_requests_in_flight one_racing_swap_wins one_racing_acquire_wins
                replacement_is_never_seen_in_part random_changes_match_a_model;
        }
    };
    (@each $start:expr; $($module:ident: $($case:ident)*;)*) => {
        $($(
            #[test]
            fn $case() {
                $crate::cases::run($start, $crate::cases::$module::$case);
            }
        )*)*
    };
}

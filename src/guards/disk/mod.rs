//! The `disk` guard's side in Postgres.

#[derive(Clone)]
pub struct Guard;

impl traffic_control_core::guards::Guard for Guard {}

impl super::InPostgres for Guard {
    fn new(_: &mut crate::shmem::Allocator) -> Self {
        Self
    }
}

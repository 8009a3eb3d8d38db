//! One module for each command, or family of commands.

pub mod check;
pub mod check_device;
pub mod context;
pub mod coordinator;
pub mod data;
pub mod evaluate;
pub mod export;
pub mod init;
mod policy;
pub mod remote;
pub mod report;
pub mod run;
pub mod schema;
pub mod track;
pub mod worker;

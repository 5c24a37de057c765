//! The HTTP API and the dashboard's pages, over real connections.

mod api;
mod guards;
mod http;
mod lists;
mod pages;
mod paging;
mod rig;
mod schedules;
mod steering;

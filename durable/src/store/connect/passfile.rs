//! Passwords from `~/.pgpass`.

use std::fs;
use std::path::Path;

/// The password on the first line that matches host, port, database and user.
#[cfg(test)]
pub(super) fn lookup(path: &Path, [host, rest @ ..]: [&str; 4]) -> Option<String> {
    lookup_any(path, [host].into_iter(), rest)
}

/// The password on the first line that matches one of `hosts`, and port, database and user.
pub(super) fn lookup_any<'a>(
    path: &Path,
    hosts: impl Iterator<Item = &'a str> + Clone,
    rest: [&str; 3],
) -> Option<String> {
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&fs::metadata(path).ok()?) & 0o077 != 0 {
        tracing::warn!(?path, "ignoring the password file, since other users can access it; chmod it to 0600");
        return None;
    }
    fs::read_to_string(path).ok()?.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let mut fields = fields(line).into_iter();
        let is_host = fields.next().is_some_and(|field| field == "*" || hosts.clone().any(|host| field == host));
        let matches =
            is_host && rest.iter().all(|wanted| fields.next().is_some_and(|field| field == "*" || field == *wanted));
        fields.next().filter(|_| matches)
    })
}

fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field) = (Vec::new(), String::new());
    let mut chars = line.chars();
    while let Some(c) = chars.next() {
        match c {
            '\\' => field.extend(chars.next()),
            ':' => fields.push(std::mem::take(&mut field)),
            c => field.push(c),
        }
    }
    fields.push(field);
    fields
}

//! Checking the token, and the login cookies made from it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::http::HeaderMap;
use axum::http::header::{AUTHORIZATION, COOKIE};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::EngineError;

const LOGIN_LASTS: Duration = Duration::from_secs(12 * 3600);

/// A cookie holds its expiry and a signature, never the token, and works on every replica that has the token.
pub(super) struct Token {
    key: Hmac<Sha256>,
    /// Comparing signatures takes the same time wherever two tokens differ, and whatever their lengths.
    own_signature: Vec<u8>,
}

impl Token {
    pub fn new(token: &str) -> Result<Self, EngineError> {
        // A token read from a file tends to end in a newline.
        let token = token.trim();
        if token.is_empty() {
            return Err(EngineError::configuration("the admin token is empty; make one with admin::generate_token"));
        }
        if !token.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') {
            return Err(EngineError::configuration("the admin token must be printable ASCII, to fit in a header"));
        }
        let key = Hmac::<Sha256>::new_from_slice(token.as_bytes()).map_err(EngineError::configuration)?;
        let own_signature = key.clone().chain_update("token ").chain_update(token).finalize().into_bytes().to_vec();
        Ok(Self { key, own_signature })
    }

    fn sign(&self, purpose: &str, text: &str) -> Hmac<Sha256> {
        self.key.clone().chain_update(purpose).chain_update(text)
    }

    pub fn is(&self, offered: &str) -> bool {
        self.sign("token ", offered.trim()).verify_slice(&self.own_signature).is_ok()
    }

    /// Whether the request has the token or a current login.
    pub fn admits(&self, headers: &HeaderMap, now: SystemTime) -> bool {
        let texts = |name| headers.get_all(name).iter().filter_map(|value| str::from_utf8(value.as_bytes()).ok());
        let mut credentials = texts(AUTHORIZATION).filter_map(|value| value.split_once(' '));
        let mut cookies = texts(COOKIE).flat_map(|value| value.split(';')).filter_map(|pair| pair.split_once('='));
        credentials.any(|(scheme, offered)| scheme.eq_ignore_ascii_case("bearer") && self.is(offered))
            || cookies.any(|(name, value)| name.trim() == cookie_name(headers) && self.is_login(value, now))
    }

    fn is_login(&self, cookie: &str, now: SystemTime) -> bool {
        let Some((expiry, signature)) = cookie.split_once('.') else { return false };
        expiry.parse().is_ok_and(|expiry: u64| seconds(now) < expiry)
            && BASE64.decode(signature).is_ok_and(|bytes| self.sign("login ", expiry).verify_slice(&bytes).is_ok())
    }

    /// The `Set-Cookie` value that logs in the browser that sent `headers`.
    pub fn login(&self, headers: &HeaderMap, now: SystemTime) -> String {
        let expiry = seconds(now + LOGIN_LASTS).to_string();
        let signature = BASE64.encode(self.sign("login ", &expiry).finalize().into_bytes());
        cookie(headers, &format!("{expiry}.{signature}"), LOGIN_LASTS)
    }
}

pub(super) fn logout(headers: &HeaderMap) -> String {
    cookie(headers, "", Duration::ZERO)
}

/// With no `Path`, the browser confines the cookie to the prefix that it saw, whatever a proxy did to that.
fn cookie(headers: &HeaderMap, value: &str, lasts: Duration) -> String {
    let https = headers.get("origin").is_some_and(|origin| origin.as_bytes().starts_with(b"https://"));
    let (name, secure) = (cookie_name(headers), if https { "; Secure" } else { "" });
    format!("{name}={value}; Max-Age={}; HttpOnly; SameSite=Strict{secure}", lasts.as_secs())
}

/// Browsers share cookies between ports, so two dashboards on one host would otherwise log each other out.
fn cookie_name(headers: &HeaderMap) -> String {
    let port = headers.get("host").and_then(|host| host.to_str().ok()?.rsplit_once(':')?.1.parse::<u16>().ok());
    port.map_or("durable_login".into(), |port| format!("durable_login_{port}"))
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn returning(set_cookie: &str) -> HeaderMap {
        HeaderMap::from_iter([(COOKIE, set_cookie.split(';').next().unwrap().parse().unwrap())])
    }

    #[test]
    fn a_login_expires_and_cannot_be_prolonged_or_used_under_another_token() {
        let (token, now) = (Token::new("one").unwrap(), UNIX_EPOCH + Duration::from_secs(1_000_000));
        let login = token.login(&HeaderMap::new(), now);
        assert!(token.admits(&returning(&login), now));
        assert!(!token.admits(&returning(&login), now + LOGIN_LASTS));
        assert!(!token.admits(&returning(&login.replacen("=1", "=9", 1)), now));
        assert!(!Token::new("two").unwrap().admits(&returning(&login), now));
    }
}

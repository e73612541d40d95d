/**
 * A problem puts data or the host at risk, or rules swap out. A warning costs speed, memory or comfort.
 * What is repaired needs nothing more.
 */
export type Finding =
  | { readonly check: string; readonly status: 'ok' | 'skipped' | 'repaired'; readonly message: string }
  | {
      readonly check: string;
      readonly status: 'warning' | 'problem';
      readonly message: string;
      readonly fix: string;
    };

export function ok(check: string, message: string): Finding {
  return { check, status: 'ok', message };
}

export function skipped(check: string, message: string): Finding {
  return { check, status: 'skipped', message };
}

export function warning(check: string, message: string, fix: string): Finding {
  return { check, status: 'warning', message, fix };
}

export function problem(check: string, message: string, fix: string): Finding {
  return { check, status: 'problem', message, fix };
}

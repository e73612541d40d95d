import type { Logger } from 'pino';
import type { StepName } from '../guard/hardening-steps.js';

export type ConditionKind =
  | StepName
  | 'swappedOut'
  | 'minFree'
  | 'sentinel'
  | 'defences'
  | 'queue'
  | 'connection'
  | 'recovery'
  | 'limit'
  | 'reserve'
  | 'allocation'
  | 'backingRead'
  | 'backingWrite'
  | 'backingFull';

/** Something that is wrong, or that was wrong until the daemon repaired it. `doctor` has a remedy for each kind. */
export interface Condition {
  readonly kind: ConditionKind;
  /** Undefined if it concerns the whole daemon. */
  readonly exportName?: string;
  readonly status: 'problem' | 'warning' | 'repaired';
  readonly message: string;
}

const keyOf = (kind: ConditionKind, exportName = ''): string => `${kind} ${exportName}`;

/** What the daemon has noticed. Each condition is logged when it begins, however often it is then seen. */
export class Conditions {
  private readonly present = new Map<string, { condition: Condition; isOver: () => boolean }>();

  constructor(private readonly log: Pick<Logger, 'warn' | 'error'>) {}

  /** `isOver` is asked only when someone wants to know, so that no timer is needed. */
  raise(condition: Condition, isOver = (): boolean => false): void {
    const { kind, exportName, status, message } = condition;
    const isNew = this.find(kind, exportName)?.status !== status;
    this.present.set(keyOf(kind, exportName), { condition, isOver });
    if (!isNew) return;
    if (status === 'repaired') this.log.warn(message);
    else this.log[status === 'problem' ? 'error' : 'warn'](`${message}; \`uzram doctor\` gives the remedy`);
  }

  /** Ends a problem or a warning. A repair stays on show until it is over. */
  clear(kind: ConditionKind, exportName?: string): void {
    if (this.find(kind, exportName)?.status !== 'repaired') this.present.delete(keyOf(kind, exportName));
  }

  find(kind: ConditionKind, exportName?: string): Condition | undefined {
    const key = keyOf(kind, exportName);
    if (this.present.get(key)?.isOver()) this.present.delete(key);
    return this.present.get(key)?.condition;
  }

  list(): Condition[] {
    return [...this.present.values()].flatMap(
      ({ condition }) => this.find(condition.kind, condition.exportName) ?? [],
    );
  }
}
